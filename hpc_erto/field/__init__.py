"""What the crew needs: commands, their order, reciprocals and superposed data."""
