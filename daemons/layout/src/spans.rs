//! A set of keys, kept as ranges.

use std::collections::BTreeMap;

use crate::bands::Span;

/// A set of keys, as a map from each range's start to its end. No range is empty, and no two touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SpanSet(BTreeMap<u128, u128>);

impl SpanSet {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn spans(&self) -> impl Iterator<Item = Span> {
        self.0.iter().map(|(start, end)| *start..*end)
    }

    /// The parts of a span that are in the set.
    pub fn within(&self, span: Span) -> impl Iterator<Item = Span> {
        let from = self.0.range(..=span.start).next_back().map_or(span.start, |(start, _)| *start);
        let touching = self.0.range(from..span.end.max(from));
        touching
            .map(move |(start, end)| span.start.max(*start)..span.end.min(*end))
            .filter(|part| !part.is_empty())
    }

    pub fn overlaps(&self, span: Span) -> bool {
        self.within(span).next().is_some()
    }

    pub fn contains(&self, span: Span) -> bool {
        span.is_empty() || self.within(span.clone()).next() == Some(span)
    }

    pub fn insert(&mut self, Span { mut start, mut end }: Span) {
        if start >= end {
            return;
        }
        while let Some((&low, &high)) = self.0.range(..=end).next_back().filter(|(_, high)| **high >= start) {
            self.0.remove(&low);
            start = start.min(low);
            end = end.max(high);
        }
        self.0.insert(start, end);
    }

    pub fn remove(&mut self, Span { start, end }: Span) {
        if start >= end {
            return;
        }
        while let Some((&low, &high)) = self.0.range(..end).next_back().filter(|(_, high)| **high > start) {
            self.0.remove(&low);
            if low < start {
                self.0.insert(low, start);
            }
            if end < high {
                self.0.insert(end, high);
            }
        }
    }

    /// If there are more than `most` ranges, fills the narrowest gaps until half as many are left.
    pub fn coarsen(&mut self, most: usize) {
        if self.0.len() > most {
            let mut gaps: Vec<_> =
                self.0.values().zip(self.0.keys().skip(1)).map(|(end, next)| *end..*next).collect();
            gaps.sort_by_key(|gap| gap.end - gap.start);
            gaps.truncate(self.0.len() - most.div_ceil(2));
            self.extend(gaps);
            debug_assert!(self.0.len() <= most.div_ceil(2).max(1), "filling a gap joins two ranges");
        }
    }
}

impl<Item: Into<Span>> Extend<Item> for SpanSet {
    fn extend<Spans: IntoIterator<Item = Item>>(&mut self, spans: Spans) {
        for span in spans {
            self.insert(span.into());
        }
    }
}

impl<Item: Into<Span>> FromIterator<Item> for SpanSet {
    fn from_iter<Spans: IntoIterator<Item = Item>>(spans: Spans) -> Self {
        let mut set = Self::default();
        set.extend(spans);
        set
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_agrees_with_a_set_of_keys(steps in vec((any::<bool>(), 0..60u128, 0..60u128), 0..40)) {
            let mut set = SpanSet::default();
            let mut model = BTreeSet::new();
            for (adds, start, end) in steps {
                let expected: Vec<_> = (start..end).filter(|key| model.contains(key)).collect();
                prop_assert_eq!(set.contains(start..end), expected.len() == (start..end).count());
                prop_assert_eq!(set.within(start..end).flatten().collect::<Vec<_>>(), expected);
                if adds {
                    set.insert(start..end);
                    model.extend(start..end);
                } else {
                    set.remove(start..end);
                    model.retain(|key| !(start..end).contains(key));
                }
            }
            prop_assert_eq!(set.spans().flatten().collect::<BTreeSet<_>>(), model.clone());
            set.coarsen(2);
            prop_assert!(set.spans().count() <= 2 && model.iter().all(|key| set.contains(*key..key + 1)));
        }
    }
}
