"""What follows the market when the forecast is wrong: draws, real time and delivery."""
