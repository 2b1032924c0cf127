//! A held packet, for [`crate::fuzz`].

use super::packet::{Refusal, Syn};

pub fn packet(input: &[u8]) -> bool {
    let Some(syn) = Syn::parse(input) else { return false };
    let released = Syn::parse(&syn.released()).expect("what is released is a SYN");
    assert_eq!((released.sequence(), released.listener), (syn.sequence(), syn.listener));
    assert!(syn.refused(Refusal::Unreachable(1, 3)).len() > syn.refused(Refusal::Reset).len());
    true
}
