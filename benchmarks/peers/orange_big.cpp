// The model of examples/orange_big.py.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IVECTOR(tree);
  DATA_VECTOR(t);
  DATA_VECTOR(y);
  PARAMETER_VECTOR(beta);
  PARAMETER(log_sigma);
  PARAMETER(log_sigma_u);
  PARAMETER_VECTOR(u);
  Type squares = 0, size = 192 + beta(0), middle = 726 + beta(1), scale = 356 + beta(2);
  for (int i = 0; i < y.size(); i++) {
    Type residual = y(i) - (size + u(tree(i))) / (1 + exp((middle - t(i)) / scale));
    squares += residual * residual;
  }
  return Type(y.size()) * log_sigma + squares * exp(-2 * log_sigma) / 2 +
         Type(u.size()) * log_sigma_u + (u * u).sum() * exp(-2 * log_sigma_u) / 2;
}
