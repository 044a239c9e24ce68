"""The methods that the paper compares with. As there, each is told the true tag spacing and directions."""

CINE_METHODS = ("lowpass", "harp")
SYN_METHODS = ("syn", "sharp-syn")
LEARNED_METHODS = ("lkunet", "deeptag")
METHODS = CINE_METHODS + SYN_METHODS + LEARNED_METHODS
