"""Static arbitrage in a day's quotes, its repair, and Kahalé's surface through them."""
