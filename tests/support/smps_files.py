"""The files of a small newsvendor in the SMPS format."""

CORE = """NAME          NEWS
ROWS
 N  COST
 L  LAND
 L  STOCK
 L  DEMAND
COLUMNS
    BUY       COST      1.0            LAND      1.0
    BUY       STOCK     -1.0
    SELL      COST      -3.0           STOCK     1.0
    SELL      DEMAND    1.0
RHS
    RHS       LAND      100.0          DEMAND    4.0
BOUNDS
 UP BND       SELL      50.0
ENDATA
"""
TIME = """TIME          NEWS
PERIODS
    BUY       LAND                     ONE
    SELL      STOCK                    TWO
ENDATA
"""
HEAD = "STOCH         NEWS\n"
STOCH = f"""{HEAD}INDEP         DISCRETE
    RHS       DEMAND    10.0           TWO       0.5
    RHS       DEMAND    20.0           TWO       0.5
ENDATA
"""
OPTIMUM = 20 - 3 * 15
