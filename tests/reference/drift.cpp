// An SEIR whose log beta is a random walk, seen through two stages of delay, as in `jaxepi drift`.
#include <TMB.hpp>

template <class Type>
vector<Type> slope(vector<Type> x, Type beta) {
  Type infections = beta * x(0) * x(2) / (x(0) + x(1) + x(2) + x(3));
  vector<Type> change(5);
  change << -infections, infections - x(1) / 3, x(1) / 3 - x(2) / 5, x(2) / 5, infections;
  return change;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(count);
  DATA_VECTOR(weekday);
  DATA_VECTOR(usual);
  DATA_VECTOR(stays);
  DATA_SCALAR(population);
  PARAMETER(log_dispersion);
  PARAMETER(log_clustering);
  PARAMETER(log_sigma_beta);
  PARAMETER(log_infected);
  PARAMETER_VECTOR(log_beta);

  Type nll = -dnorm(log_dispersion, log(Type(0.05)), Type(2), true) - dnorm(log_clustering, log(Type(0.3)), Type(2), true);
  nll -= dnorm(log_sigma_beta, log(Type(0.05)), Type(0.7), true) + dnorm(log_infected, log(Type(100)), Type(2), true);
  vector<Type> x(5), waiting(stays.size());
  x << population - exp(log_infected), 0, exp(log_infected), 0, 0;
  waiting.setZero();
  for (int day = 0; day < count.size(); day++) {
    if (day == 0) nll -= dnorm(log_beta(0), log(Type(0.5)), Type(1), true);
    else nll -= dnorm(log_beta(day), log_beta(day - 1), exp(log_sigma_beta), true);
    Type beta = exp(log_beta(day));
    x(4) = 0;
    vector<Type> a = slope<Type>(x, beta), b = slope<Type>(x + a / Type(2), beta);
    vector<Type> c = slope<Type>(x + b / Type(2), beta), d = slope<Type>(x + c, beta);
    x += (a + Type(2) * (b + c) + d) / Type(6);
    Type passing = x(4);
    for (int stage = 0; stage < stays.size(); stage++) {
      waiting(stage) += passing;
      passing = waiting(stage) / (1 + stays(stage));
      waiting(stage) -= passing;
    }
    Type mean = (passing + Type(0.01)) * weekday(day);
    Type extra = exp(log_dispersion) + exp(log_clustering) / usual(day);
    if (count(day) >= 0) nll -= dnbinom2(count(day), mean, mean + extra * mean * mean, true);
  }
  return nll;
}
