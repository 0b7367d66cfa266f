"""The parts of the default model for many series. `inarx.panel.pool` puts them together."""
