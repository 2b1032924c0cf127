//! The rules of a shared cache (RFC 9111, and RFC 9110 for conditions and ranges), with no I/O and
//! no clock. Where the RFCs leave a choice, we take the one that cannot hand out a wrong byte.

mod directives;
mod freshness;
mod selection;
mod storing;
mod validation;

pub use freshness::{Timing, age, is_fresh, lifetime};
pub use selection::{Plan, plan, variant};
pub use storing::{bypass, describe, is_storable};
pub use validation::{CONDITIONS, confirmed, continues, range_request, revalidation, same_validators};
