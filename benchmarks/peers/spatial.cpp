// The model of examples/spatial.py.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_MATRIX(x);
  DATA_MATRIX(distance);
  PARAMETER_VECTOR(b);
  PARAMETER(a);
  PARAMETER(log_sigma);
  PARAMETER_VECTOR(u);
  matrix<Type> correlation(u.size(), u.size());
  for (int i = 0; i < u.size(); i++)
    for (int j = 0; j <= i; j++) correlation(i, j) = correlation(j, i) = exp(-a * distance(i, j));
  vector<Type> log_mean = x * b + exp(log_sigma) * u;
  return (exp(log_mean) - y * log_mean).sum() + density::MVNORM(correlation)(u);
}
