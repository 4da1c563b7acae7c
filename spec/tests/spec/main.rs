//! The tests of the specification. Everything else trusts it, so these do not: each expected value is
//! written out, or computed in another way.

mod conformance {
    mod build;
    mod effects;
    mod excuses;
    mod isolation;
    mod promises;
    mod propositions;
    mod traces;
    mod types;
    mod valuation;
}
