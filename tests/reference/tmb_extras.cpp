// Densities, and a field of counts, for tmb_extras.R.
#include <TMB.hpp>
using namespace density;

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(what);
  DATA_VECTOR(y);
  DATA_VECTOR_INDICATOR(keep, y);
  PARAMETER_VECTOR(a);
  PARAMETER_VECTOR(u);
  Type nll = 0;
  if (what == "gamma series") {
    nll = SCALE(AR1(tanh(a[0])), exp(a[1]))(u);
    for (int i = 0; i < y.size(); i++) nll -= keep[i] * dgamma(y[i], Type(3), exp(a[2] + u[i]) / 3, true);
    Type total = exp(a[2] + u).sum();
    ADREPORT(total);
  } else if (what == "separable") {
    array<Type> x(3, 4);
    for (int i = 0; i < 12; i++) x(i) = y[i];
    vector<Type> angles = a.tail(3);
    nll = SEPARABLE(AR1(a[0]), UNSTRUCTURED_CORR(angles))(x);
  } else if (what == "multinomial") {
    vector<Type> p = exp(a) / exp(a).sum();
    nll = -dmultinom(y, p, true);
  } else {
    for (int i = 0; i < y.size(); i++) {
      if (what == "tweedie") nll -= dtweedie(y[i], a[0], a[1], a[2], true);
      if (what == "compois") nll -= dcompois2(y[i], a[0], a[1], true);
      if (what == "beta") nll -= dbeta(y[i], a[0] * a[1], (1 - a[0]) * a[1], true);
      if (what == "weibull") nll -= dweibull(y[i], a[1], a[0], true);
      if (what == "matern") nll += matern(y[i], a[0], a[1]);
      if (what == "bessel") nll += log(besselK(y[i] * a[0], a[1]));
      if (what == "pgamma") nll += log(pgamma(y[i], a[1], a[0] / a[1]));
      if (what == "pbeta") nll += log(pbeta(y[i], a[0] * a[1], (1 - a[0]) * a[1]));
    }
  }
  return nll;
}
