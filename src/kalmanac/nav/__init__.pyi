# The public names of ka.nav; each loads on first use.

