"""The engine that methods share: the Lur'e problem, its LMIs, solving and diagnosis."""
