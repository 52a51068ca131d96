"""Private: detectors, features, samples, forests and models."""
