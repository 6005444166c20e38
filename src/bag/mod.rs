//! Reading bags.
