// The state-space model of Nielsen and Berg (2014), as configured for North Sea cod: an F for each
// age with correlated increments, random-walk recruitment, a plus group and scaled catches.
// Parameters arrive on the optimiser's scale: logs, and atanh for the correlation.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(log_observed);
  DATA_IVECTOR(year);  // these five index each observation, from 0
  DATA_IVECTOR(age);
  DATA_IVECTOR(q_key);      // -1 for a catch
  DATA_IVECTOR(scale_key);  // -1 for none
  DATA_IVECTOR(sd_key);
  DATA_VECTOR(timing);
  DATA_IVECTOR(f_sd_key);  // these two, by age
  DATA_IVECTOR(process_sd_key);
  DATA_IVECTOR(fbar_ages);
  DATA_MATRIX(M);  // year by age, like the rest
  DATA_MATRIX(mature_weight);
  DATA_MATRIX(catch_weight);
  DATA_MATRIX(f_before_spawning);
  DATA_MATRIX(m_before_spawning);
  PARAMETER_VECTOR(catch_scale);
  PARAMETER_VECTOR(observation_sd);
  PARAMETER_VECTOR(q);
  PARAMETER_VECTOR(f_sd);
  PARAMETER(f_correlation);
  PARAMETER_VECTOR(process_sd);
  PARAMETER_MATRIX(log_n);
  PARAMETER_MATRIX(log_f);

  int years = M.rows(), ages = M.cols();
  matrix<Type> F = log_f.array().exp(), Z = F + M;
  vector<Type> sd_f = exp(f_sd), sd_n = exp(process_sd), sd_observed = exp(observation_sd);

  vector<Type> sd_step(ages);
  for (int a = 0; a < ages; a++) sd_step(a) = sd_f(f_sd_key(a));
  Type rho = tanh(f_correlation), nll = 0;
  for (int t = 1; t < years; t++) {
    // Correlation rho^|i-j| is an AR(1) over ages, which needs no matrix.
    vector<Type> step = log_f.row(t) - log_f.row(t - 1);
    nll += density::VECSCALE(density::AR1(rho), sd_step)(step);
    for (int a = 0; a < ages; a++) {
      Type expected = a == 0 ? log_n(t - 1, 0) : log_n(t - 1, a - 1) - Z(t - 1, a - 1);
      if (a == ages - 1) expected = log(exp(expected) + exp(log_n(t - 1, a) - Z(t - 1, a)));
      nll -= dnorm(log_n(t, a), expected, sd_n(process_sd_key(a)), true);
    }
  }

  matrix<Type> log_catch(years, ages);
  for (int t = 0; t < years; t++)
    for (int a = 0; a < ages; a++)
      log_catch(t, a) = log_n(t, a) + log_f(t, a) + log((1 - exp(-Z(t, a))) / Z(t, a));
  for (int i = 0; i < log_observed.size(); i++) {
    int t = year(i), a = age(i);
    Type expected = q_key(i) < 0 ? log_catch(t, a) : q(q_key(i)) + log_n(t, a) - timing(i) * Z(t, a);
    if (scale_key(i) >= 0) expected -= catch_scale(scale_key(i));
    nll -= dnorm(log_observed(i), expected, sd_observed(sd_key(i)), true);
  }

  vector<Type> reported(4 * years);  // the logs of recruitment, SSB, Fbar and the catch
  for (int t = 0; t < years; t++) {
    Type ssb = 0, fbar = 0, landed = 0;
    for (int a = 0; a < ages; a++) {
      Type dead = F(t, a) * f_before_spawning(t, a) + M(t, a) * m_before_spawning(t, a);
      ssb += exp(log_n(t, a) - dead) * mature_weight(t, a);
      landed += exp(log_catch(t, a)) * catch_weight(t, a);
    }
    for (int k = 0; k < fbar_ages.size(); k++) fbar += F(t, fbar_ages(k)) / Type(fbar_ages.size());
    reported(t) = log_n(t, 0);
    reported(years + t) = log(ssb);
    reported(2 * years + t) = log(fbar);
    reported(3 * years + t) = log(landed);
  }
  ADREPORT(reported);
  return nll;
}
