"""The Lur'e form A x + sum of G phi(H x), its slope box and its vertices."""
