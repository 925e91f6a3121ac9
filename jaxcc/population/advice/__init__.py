"""From a fitted stock to advice: its ages, reference points and catch options."""
