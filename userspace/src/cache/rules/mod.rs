//! The rules of a shared cache (RFC 9111, and RFC 9110 for conditions and ranges), with no I/O and
//! no clock. Where the RFCs leave a choice, we take the one that cannot hand out a wrong byte.

mod credentials;
mod directives;
mod freshness;
mod selection;
mod storing;
mod summary;
mod validation;

pub use credentials::{has_credentials, unsigned};
pub use freshness::{Freshness, Timing, age, expired, initial_age, may_share_confirmation};
pub use selection::{Plan, fields_for, plan, suits};
pub use storing::{bypass, describe, is_about_the_resource, is_prefetch, is_storable, kept};
pub use summary::Summary;
pub use validation::{
    CONDITIONS, confirmed, continues, has_unreliable_tag, head_request, is_portable, is_vague, probe, range_request,
    revalidation,
};
