// The county model for TMB. county.R builds its inputs; a day with no report is NA.
//
// Published form: the states x (log cases) and d (log deaths) follow from the rates, so the Hessian is dense.
// Printed form: the states after day 0 are random effects too, so the Hessian is banded.
#include <TMB.hpp>

template <class Type>
Type gaussian(Type residual, Type log_sigma) {
  Type z = residual * exp(-log_sigma);
  return Type(0.5 * log(2 * M_PI)) + log_sigma + Type(0.5) * z * z;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(cases);
  DATA_VECTOR(deaths);
  DATA_SCALAR(p0);
  DATA_SCALAR(x0);
  DATA_SCALAR(d0);
  DATA_SCALAR(recovery);
  DATA_INTEGER(with_deaths);
  DATA_INTEGER(printed);
  DATA_INTEGER(report_states);

  PARAMETER(log_sigma_eta);
  PARAMETER(log_sigma_beta);
  PARAMETER(log_sigma_mu);
  PARAMETER(log_sigma_cases);
  PARAMETER(log_sigma_deaths);
  PARAMETER_VECTOR(log_beta);
  PARAMETER_VECTOR(log_mu);
  PARAMETER_VECTOR(later_x);
  PARAMETER_VECTOR(later_d);

  int days = cases.size();
  vector<Type> x(days), d(days);
  x.fill(x0);
  d.fill(d0);
  Type nll = 0;

  for (int t = 1; t < days; t++) {
    Type mu = with_deaths ? exp(log_mu(t - 1)) : Type(0);
    Type growth = log(Type(1) + exp(log_beta(t - 1)) - mu - recovery);
    x(t) = printed ? later_x(t - 1) : x(t - 1) + growth;
    nll += gaussian(log_beta(t) - log_beta(t - 1), log_sigma_beta);
    nll += gaussian(printed ? x(t) - x(t - 1) - growth : growth, log_sigma_eta);
    if (!with_deaths) continue;

    Type expected = log(exp(d(t - 1)) + exp(log_mu(t - 1) + x(t - 1)));
    d(t) = printed ? later_d(t - 1) : expected;
    nll += gaussian(log_mu(t) - log_mu(t - 1), log_sigma_mu);
    if (printed) {
      nll += gaussian(d(t) - expected, log_sigma_eta);
    } else {
      nll += (Type(1) - p0) * gaussian(d(t) - d(t - 1), log_sigma_eta);
    }
  }

  for (int t = 0; t < days; t++) {
    if (asDouble(cases(t)) > 0) nll += gaussian(log(cases(t)) - x(t), log_sigma_cases);
    if (!with_deaths) continue;
    if (asDouble(deaths(t)) > 0) nll += (Type(1) - p0) * gaussian(log(deaths(t)) - d(t), log_sigma_deaths);
    if (asDouble(deaths(t)) == 0) nll += p0 * gaussian(Type(0), log_sigma_deaths);
  }

  if (report_states) {
    ADREPORT(x);
    ADREPORT(d);
  }
  return nll;
}
