"""What a worker holds and computes, whatever tree it sits in."""
