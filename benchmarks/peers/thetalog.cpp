// The model of examples/thetalog.py. `keep` lets oneStepPredict leave observations out.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_VECTOR_INDICATOR(keep, y);
  PARAMETER_VECTOR(X);
  PARAMETER(logr0);
  PARAMETER(logtheta);
  PARAMETER(logK);
  PARAMETER(logQ);
  PARAMETER(logR);
  Type rate = exp(logr0), theta = exp(logtheta), process_sd = exp(logQ / 2), noise_sd = exp(logR / 2);
  Type nll = 0;
  for (int t = 0; t < y.size(); t++) {
    nll -= keep(t) * dnorm(y(t), X(t), noise_sd, true);
    if (t > 0) nll -= dnorm(X(t), X(t - 1) + rate * (1 - exp(theta * (X(t - 1) - logK))), process_sd, true);
  }
  return nll;
}
