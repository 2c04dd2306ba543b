"""Tables of holdings, as people type them and as brokers and custodians export them."""
