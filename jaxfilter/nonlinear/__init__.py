"""The full nonlinear tissue: its steady states (`solve`) and time courses (`simulate`)."""
