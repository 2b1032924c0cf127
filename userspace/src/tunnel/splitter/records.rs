//! Follows the records in which an agent pushes objects.

use super::{Run, Runs};
use crate::tunnel::frames::{Keep, RECORD_HEADER};

#[derive(Default)]
pub struct Records {
    header: Vec<u8>,
    /// What is left of the present record's notice and content.
    left: [usize; 2],
}

impl Records {
    /// Takes some of `bytes`. The content is for a cache, which is what keeps it.
    pub(super) fn next(&mut self, bytes: &[u8], runs: &mut Runs) -> usize {
        match &mut self.left {
            [0, 0] => {
                let len = bytes.len().min(RECORD_HEADER - self.header.len());
                self.header.extend_from_slice(&bytes[..len]);
                if let ([notice, content], []) = self.header.as_chunks() {
                    self.left = [notice, content].map(|len| u32::from_le_bytes(*len) as usize);
                    self.header.clear();
                    runs.add(Run::Begin(Keep::Memory));
                }
                runs.add(Run::Framing(len))
            }
            [0, content] => {
                let len = runs.add(Run::Content(bytes.len().min(*content)));
                *content -= len;
                len + if *content == 0 { runs.add(Run::Begin(Keep::Memory)) } else { 0 }
            }
            [notice, _] => {
                let len = runs.add(Run::Framing(bytes.len().min(*notice)));
                *notice -= len;
                len
            }
        }
    }
}
