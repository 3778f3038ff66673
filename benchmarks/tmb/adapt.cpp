// ADAPT with a random year effect (Myers and Cadigan 1994), for one survey of every age and year.
// The year effect is integrated out in closed form, which is faster than declaring it random.
// Every parameter arrives as a log.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(catches);  // year by age
  DATA_MATRIX(log_index);
  DATA_SCALAR(M);
  DATA_SCALAR(timing);
  PARAMETER_VECTOR(survivors);  // at the end of the last year
  PARAMETER_VECTOR(q);
  PARAMETER(sigma2);
  PARAMETER(phi);

  int years = catches.rows(), ages = catches.cols(), oldest = ages - 1;
  Type within = exp(sigma2), between = exp(phi), half = exp(M / 2), nll = 0;
  matrix<Type> N(years, ages);
  vector<Type> F(ages), residual(ages);
  for (int t = years - 1; t >= 0; t--) {
    for (int a = 0; a < ages; a++) {
      if (t == years - 1 || a < oldest) {
        Type later = t == years - 1 ? exp(survivors(a)) : N(t + 1, a + 1);
        N(t, a) = (later * half + catches(t, a)) * half;
        F(a) = log(N(t, a) / later) - M;
      } else {  // the oldest age is fished like the one below
        F(a) = F(a - 1);
        N(t, a) = catches(t, a) * half / (1 - exp(-F(a)));
      }
      residual(a) = log_index(t, a) - q(a) - log(N(t, a)) + timing * (F(a) + M);
    }
    Type total = within + ages * between, sum = residual.sum();
    nll += 0.5 * ((residual * residual).sum() - between * sum * sum / total) / within;
    nll += 0.5 * ((ages - 1) * sigma2 + log(total) + ages * log(2 * M_PI));
  }

  vector<Type> reported = N.row(years - 1);
  reported = log(reported);
  ADREPORT(reported);
  return nll;
}
