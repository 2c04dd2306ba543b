"""The classes of risk factor, over which a book's risk is split."""

RISK_CLASSES = (
    PRICES := "prices",
    CURRENCIES := "currencies",
    RATES := "rates",
    SPREADS := "spreads",
    VOLATILITY := "volatility",
)
