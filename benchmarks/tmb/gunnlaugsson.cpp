// Gunnlaugsson's (2012) n-Z* and n-Z**. For n-Z*, `deviations` and `sigma_d` are empty.
// Parameters arrive on the optimiser's scale: standard deviations and b as logs, rho as atanh.
#include <TMB.hpp>

template <class Type>
Type ar1_nll(vector<Type> u, Type rho, Type sigma) {
  Type nll = -dnorm(u(0), Type(0), sigma / sqrt(1 - rho * rho), true);
  for (int t = 1; t < u.size(); t++) nll -= dnorm(u(t), rho * u(t - 1), sigma, true);
  return nll;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(log_catch);  // year by age
  DATA_INTEGER(first_age);
  DATA_SCALAR(M);
  PARAMETER(f);
  PARAMETER(S50);
  PARAMETER(b);
  PARAMETER(rho_f);
  PARAMETER(rho_s);
  PARAMETER(sigma_f);
  PARAMETER(sigma_s);
  PARAMETER(ln_Bmax);
  PARAMETER(ln_Rmax);
  PARAMETER(sigma_r);
  PARAMETER(sigma_c);
  PARAMETER(sigma_n);
  PARAMETER_VECTOR(sigma_d);
  PARAMETER_VECTOR(effort);
  PARAMETER_VECTOR(s50);  // the first five years share one
  PARAMETER_MATRIX(log_numbers);
  PARAMETER_VECTOR(deviations);  // year by year, without the last year or the last age

  int years = log_catch.rows(), ages = log_catch.cols();
  Type slope = exp(b), sd_r = exp(sigma_r), sd_c = exp(sigma_c), sd_n = exp(sigma_n);

  Type nll = ar1_nll<Type>(effort - f, tanh(rho_f), exp(sigma_f));
  nll += ar1_nll<Type>(s50 - S50, tanh(rho_s), exp(sigma_s));
  if (deviations.size()) nll -= dnorm(deviations, Type(0), exp(sigma_d(0)), true).sum();
  for (int t = 0; t < years; t++) {
    Type E = exp(effort(t)), spawners = 0;
    for (int a = 0; a < ages; a++) {
      Type F = E / (1 + exp(-slope * (Type(first_age + a) - s50(std::max(t - 4, 0)))));
      if (deviations.size() && t + 1 < years && a + 1 < ages) F *= exp(deviations(t * (ages - 1) + a));
      Type Z = F + M, n = log_numbers(t, a);
      nll -= dnorm(log_catch(t, a), n + log(F / Z * (1 - exp(-Z))), sd_c, true);
      if (t + 1 < years && a + 1 < ages) nll -= dnorm(log_numbers(t + 1, a + 1), n - Z, sd_n, true);
      if (a >= 2) spawners += exp(n);
    }
    if (t + first_age < years) {
      Type relative = spawners / exp(ln_Bmax);
      nll -= dnorm(log_numbers(t + first_age, 0), ln_Rmax + log(relative) + 1 - relative, sd_r, true);
    }
  }

  vector<Type> reported = log_numbers.row(years - 1);
  ADREPORT(reported);
  return nll;
}
