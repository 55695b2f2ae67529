// The model of examples/sdv_multi.py. The correlation matrix is factorised once, not once a day.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(y);
  PARAMETER_VECTOR(phi);
  PARAMETER_VECTOR(log_sigma);
  PARAMETER_VECTOR(mu_x);
  PARAMETER_VECTOR(off_diag_x);
  PARAMETER_MATRIX(h);
  Type nll = 0;
  for (int j = 0; j < h.rows(); j++) {
    Type sd = exp(log_sigma(j));
    nll -= dnorm(h(j, 0), Type(0), sd / sqrt(1 - phi(j) * phi(j)), true);
    for (int t = 1; t < h.cols(); t++) nll -= dnorm(h(j, t), phi(j) * h(j, t - 1), sd, true);
  }
  density::UNSTRUCTURED_CORR_t<Type> correlated(off_diag_x);
  for (int t = 0; t < h.cols(); t++) {
    vector<Type> log_sd = (mu_x + vector<Type>(h.col(t))) / Type(2);
    nll += correlated(vector<Type>(y.col(t)) * exp(-log_sd)) + log_sd.sum();
  }
  return nll;
}
