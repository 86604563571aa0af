"""Mathematics that several tests share: statistics and integrals of one family of distributions each."""
