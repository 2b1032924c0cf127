//! The digest by which a URL names its content.

use aws_lc_rs::digest::{Context, SHA256, SHA512};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Algorithm {
    Sha256,
    Sha512,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Digest {
    pub algorithm: Algorithm,
    pub value: Vec<u8>,
}

/// Checks content against a digest as it arrives.
pub struct Check {
    context: Context,
    expected: Vec<u8>,
}

impl Digest {
    pub fn check(&self) -> Check {
        let algorithm = if self.algorithm == Algorithm::Sha256 { &SHA256 } else { &SHA512 };
        Check { context: Context::new(algorithm), expected: self.value.clone() }
    }
}

impl Check {
    pub fn add(&mut self, bytes: &[u8]) {
        self.context.update(bytes);
    }

    pub fn passes(self) -> bool {
        self.context.finish().as_ref() == self.expected
    }
}
