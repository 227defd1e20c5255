"""`compare_groups`: whether groups of observations differ in covariance."""
