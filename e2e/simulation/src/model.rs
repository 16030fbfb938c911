//! What the files and names must be, and what they may be after work that was never acknowledged.

use std::collections::BTreeMap;

/// A file, or one worker's part of a shared one.
#[derive(Clone)]
pub struct Content {
    pub now: Vec<u8>,
    /// What it has been since it was last closed or synced.
    earlier: Vec<Vec<u8>>,
}

impl Content {
    pub fn zeros(length: usize) -> Self {
        Self { now: vec![0; length], earlier: Vec::new() }
    }

    pub fn resize(&mut self, length: usize) {
        self.earlier.push(self.now.clone());
        self.now.extend_from_slice(&vec![0; length.saturating_sub(self.now.len())]);
        self.now.truncate(length);
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.resize(self.now.len().max(offset + bytes.len()));
        self.now[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    pub fn acknowledge(&mut self) {
        self.earlier.clear();
    }

    /// Each byte, and the length, must be one that it has had since it was last acknowledged.
    pub fn check(&self, found: &[u8]) -> Result<(), String> {
        let versions = || self.earlier.iter().chain([&self.now]);
        if versions().any(|version| version == found) {
            return Ok(());
        }
        let lengths: Vec<_> = versions().map(Vec::len).collect();
        if Some(&found.len()) < lengths.iter().min() || Some(&found.len()) > lengths.iter().max() {
            return Err(format!("it has {} bytes, not one of {lengths:?} or between", found.len()));
        }
        let is_known =
            |at: usize| versions().any(|version| version.get(at).copied().unwrap_or(0) == found[at]);
        let doubtful = found.chunks(512).zip((0..).step_by(512)).filter(|(chunk, at)| {
            !versions().any(|version| version.get(*at..at + chunk.len()) == Some(chunk))
        });
        let mut wrong = doubtful.flat_map(|(chunk, at)| at..at + chunk.len()).filter(|at| !is_known(*at));
        match wrong.next() {
            None => Ok(()),
            Some(first) => Err(format!(
                "bytes {first} to {:?} of {} are wrong; the first is {}",
                wrong.last(),
                found.len(),
                found[first]
            )),
        }
    }
}

/// From a name to its place in `Folder::files`.
pub type Names = BTreeMap<u8, usize>;

/// One worker's directory. It is left alone for good after the first call that fails in it.
#[derive(Default)]
pub struct Folder {
    pub name: String,
    /// Whether its creation was acknowledged.
    pub exists: bool,
    pub names: Names,
    /// What the names are if the call that failed took effect.
    pub attempted: Option<Names>,
    pub files: Vec<Content>,
}
