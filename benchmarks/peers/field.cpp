// Counts over a Markov field whose years are AR(1), as in own_models.py.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_ARRAY(y);
  DATA_SPARSE_MATRIX(identity);
  DATA_SPARSE_MATRIX(laplacian);
  PARAMETER(mean);
  PARAMETER(phi);
  PARAMETER_VECTOR(w);
  PARAMETER_ARRAY(x);
  Eigen::SparseMatrix<Type> precision = exp(w[0]) * laplacian + exp(w[1]) * identity;
  density::GMRF_t<Type> field(precision);
  Type nll = field(x.col(0));
  for (int t = 1; t < x.dim[1]; t++) nll += field(x.col(t) - phi * x.col(t - 1));
  for (int i = 0; i < y.size(); i++) nll -= dpois(y(i), exp(mean + x(i)), true);
  return nll;
}
