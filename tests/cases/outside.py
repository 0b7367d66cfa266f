from tests.cases import Case
from tests.user_code import BareINAR

CASES = [Case("outside-family", BareINAR, {"alpha": 0.4, "rate": 2.0}, long_nobs=1500)]
