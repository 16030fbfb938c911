//! The bytes of a write, kept to be laid over the pages that lack them.

use std::ops::Range;

use bytes::Bytes;

pub fn intersection(one: &Range<u64>, other: &Range<u64>) -> Option<Range<u64>> {
    let shared = one.start.max(other.start)..one.end.min(other.end);
    if shared.is_empty() { None } else { Some(shared) }
}

/// The indices of a range of a file, in a buffer that begins at `start`.
fn indices(range: &Range<u64>, start: u64) -> Range<usize> {
    (range.start - start) as usize..(range.end - start) as usize
}

/// A write that may have left stale pages.
pub struct Overlay {
    range: Range<u64>,
    /// What was written, or `None` for zeros.
    bytes: Option<Bytes>,
    /// The parts of the range whose pages may lack the write.
    stale: Vec<Range<u64>>,
}

impl Overlay {
    pub fn of_write(start: u64, bytes: &[u8], stale: Vec<Range<u64>>) -> Self {
        Self { range: start..start + bytes.len() as u64, bytes: Some(Bytes::copy_from_slice(bytes)), stale }
    }

    pub fn of_hole(range: Range<u64>) -> Self {
        Self { range: range.clone(), bytes: None, stale: vec![range] }
    }

    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// `pages` begin at `start`, and are being written back.
    pub fn lay_over(&self, start: u64, pages: &mut [u8]) {
        let range = start..start + pages.len() as u64;
        for shared in self.stale.iter().filter_map(|stale| intersection(stale, &range)) {
            let target = &mut pages[indices(&shared, start)];
            match &self.bytes {
                Some(bytes) => target.copy_from_slice(&bytes[indices(&shared, self.range.start)]),
                None => target.fill(0),
            }
        }
    }

    /// If `pages` have the write, a program can see it there and then store over it. That store must stand.
    pub fn note_fetched(&mut self, start: u64, pages: &[u8]) {
        let range = start..start + pages.len() as u64;
        for shared in self.stale.clone().iter().filter_map(|stale| intersection(stale, &range)) {
            let fetched = &pages[indices(&shared, start)];
            let has_write = match &self.bytes {
                Some(bytes) => *fetched == bytes[indices(&shared, self.range.start)],
                None => fetched.iter().all(|byte| *byte == 0),
            };
            if has_write {
                self.leave_out(&shared);
            }
        }
    }

    pub fn leave_out(&mut self, range: &Range<u64>) {
        let either_side = |stale: &Range<u64>| {
            [stale.start..stale.end.min(range.start), stale.start.max(range.end)..stale.end]
        };
        self.stale = self.stale.iter().flat_map(either_side).filter(|rest| !rest.is_empty()).collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written_back(overlay: &Overlay) -> [u8; 8] {
        let mut pages = *b"mmmmmmmm";
        overlay.lay_over(100, &mut pages);
        pages
    }

    #[test]
    fn an_overlay_covers_a_page_until_it_is_fetched_with_the_write() {
        let range = 98..106;
        let mut overlay =
            Overlay { range: range.clone(), bytes: Some("abcdefgh".into()), stale: vec![range] };
        overlay.note_fetched(100, b"old!");
        assert_eq!(&written_back(&overlay), b"cdefghmm");
        overlay.note_fetched(102, b"ef");
        assert_eq!(&written_back(&overlay), b"cdmmghmm");
    }
}
