//! How a write survives the writing back of a stale page.
//!
//! Most rules ask what is stored when a mapping writes back the file's first eight bytes, all of which it has
//! as `m`. Any other byte in the answer was laid over them.

use std::ops::Range;
use std::time::{Duration, Instant};

use self::Step::*;
use super::{in_ms, instantly};
use crate::parts::pages::Route::{Bypass, Cached, Direct, Mapping};
use crate::parts::pages::{Arrival, OverlayNumber, PageWatch, Route};

/// Something that happens to the file.
enum Step {
    /// A write is taken. It reached the client's caller before any of the fetches.
    Write(Route, u64, &'static str),
    /// A write through the cache is taken. It reached the client's caller after all the fetches.
    LateWrite(u64, &'static str),
    Punch(Range<u64>),
    Truncate(u64),
    /// From now on the kernel has no pages of the file.
    NoPages,
    /// An eviction of all the pages begins and ends.
    Evict,
    /// An eviction of all the pages begins, and does not end.
    EvictSlowly,
    OpenDroppingPages,
    /// From now on the file is open for appending, so the kernel may drop its pages unseen.
    OpenForAppend,
    /// The kernel asks for these bytes.
    BeginFetch(Range<u64>),
    /// The kernel asks for so many pages that are far from the writes.
    FetchElsewhere(u64),
    /// The kernel is given what it last asked for.
    FinishFetch(&'static str),
    /// The oldest overlay's pages have been evicted.
    DropOverlay,
}

/// The part, and the overlays that it has made and not dropped.
#[derive(Default)]
struct Fixture {
    watch: PageWatch,
    overlays: Vec<OverlayNumber>,
}

fn after(steps: &[Step]) -> Fixture {
    let mut fixture = Fixture::default();
    let Fixture { watch, overlays } = &mut fixture;
    let came_at = Instant::now() - Duration::from_millis(1);
    let mut arrival = Arrival { route: Cached, came_at, has_pages: true, is_evicting: false };
    let mut appends = false;
    let mut fetch_start = 0;
    let mut last_earlier = OverlayNumber::default();
    for step in steps {
        match step {
            Write(route, start, bytes) => {
                let arrival = Arrival { route: *route, ..arrival };
                overlays.extend(watch.take_write(&arrival, *start, &mut Vec::from(*bytes)));
            }
            LateWrite(start, bytes) => {
                let arrival = Arrival { came_at: in_ms(0), ..arrival };
                overlays.extend(watch.take_write(&arrival, *start, &mut Vec::from(*bytes)));
            }
            Punch(range) => overlays.push(watch.take_hole(range.clone())),
            Truncate(size) => watch.note_truncation(*size),
            NoPages => arrival.has_pages = false,
            Evict => watch.note_eviction(),
            EvictSlowly => {
                watch.note_eviction();
                arrival.is_evicting = true;
            }
            OpenDroppingPages => watch.note_dropping_open(),
            OpenForAppend => appends = true,
            BeginFetch(range) => {
                fetch_start = range.start;
                last_earlier = watch.begin_fetch(range.clone(), appends);
            }
            FetchElsewhere(count) => {
                for page in 1..=*count {
                    watch.begin_fetch(page * 4096..(page + 1) * 4096, appends);
                }
            }
            FinishFetch(bytes) => watch.finish_fetch(last_earlier, fetch_start, bytes.as_bytes()),
            DropOverlay => watch.drop_overlay(overlays.remove(0)),
        }
    }
    fixture
}

/// What is stored when a mapping writes its page back after the steps.
fn stored(steps: &[Step]) -> &'static str {
    let page = instantly(|| {
        let arrival = Arrival { route: Mapping, came_at: in_ms(0), has_pages: true, is_evicting: false };
        let mut page = Vec::from("mmmmmmmm");
        after(steps).watch.take_write(&arrival, 0, &mut page);
        page
    });
    String::from_utf8(page).unwrap().leak()
}

/// The ranges that must be evicted after the steps, one for each overlay.
fn evicted(steps: &[Step]) -> Vec<Range<u64>> {
    let Fixture { watch, overlays } = after(steps);
    assert_eq!(watch.has_overlays(), !overlays.is_empty());
    overlays.into_iter().map(|number| watch.overlay_range(number).unwrap()).collect()
}

#[test]
fn writes_that_pass_the_page_cache_by() {
    rules! {
        "Such a write is laid over a page that is written back":
            stored(&[Write(Bypass, 2, "abc")]) => "mmabcmmm";
        "So is a write with O_DIRECT":
            stored(&[Write(Direct, 6, "abcd")]) => "mmmmmmab";
        "A hole is laid over as zeros":
            stored(&[Punch(1..3)]) => "m\0\0mmmmm";
        "An overlay lasts through any number of write-backs":
            stored(&[Write(Bypass, 2, "abc"), Write(Mapping, 0, "mmmmmmmm")]) => "mmabcmmm";
        "An overlay ends when its own pages have been evicted":
            stored(&[Write(Bypass, 0, "ab"), Write(Bypass, 4, "cd"), DropOverlay]) => "mmmmcdmm";
        "The later of two writes wins":
            stored(&[Write(Bypass, 0, "aaaa"), Write(Bypass, 2, "bbbb")]) => "aabbbbmm";
        "A later write through the cache is in the page, and is not undone":
            stored(&[Write(Bypass, 0, "aaaa"), Write(Cached, 1, "mm")]) => "ammammmm";
        "Truncated bytes do not come back":
            stored(&[Write(Bypass, 0, "aaaa"), Truncate(3)]) => "aaammmmm";
        "The write's range is evicted":
            evicted(&[Write(Bypass, 2, "abc"), Punch(10..20)]) => vec![2..5, 10..20];
        "A file with no pages needs no overlay":
            evicted(&[NoPages, Write(Bypass, 2, "abc"), Write(Direct, 2, "abc")]) => vec![];
        "A mapped write needs no overlay":
            evicted(&[Evict, BeginFetch(0..8), Write(Mapping, 0, "mmmmmmmm")]) => vec![];
    }
}

#[test]
fn a_store_over_a_write_that_the_page_has_must_stand() {
    const WRITE: Step = Write(Bypass, 0, "abcd");
    rules! {
        "A page that is asked for after the write has the write, or what has replaced it":
            stored(&[WRITE, BeginFetch(0..8), FinishFetch("whatever")]) => "mmmmmmmm";
        "The rest of the write is still laid over":
            stored(&[WRITE, BeginFetch(2..8), FinishFetch("cd....")]) => "abmmmmmm";
        "A page that was asked for before the write, and lacks it, is stale":
            stored(&[BeginFetch(0..8), WRITE, FinishFetch("old page")]) => "abcdmmmm";
        "A page that was asked for before the write, and has it, is not stale":
            stored(&[BeginFetch(0..8), WRITE, FinishFetch("abcd....")]) => "mmmmmmmm";
        "A page that has only some of the write is stale":
            stored(&[BeginFetch(0..8), WRITE, FinishFetch("ab......")]) => "abcdmmmm";
        "A page that has the hole is not stale":
            stored(&[BeginFetch(0..8), Punch(0..2), FinishFetch("\0\0......")]) => "mmmmmmmm";
        "A page that lacks the hole is stale":
            stored(&[BeginFetch(0..8), Punch(0..2), FinishFetch("old page")]) => "\0\0mmmmmm";
    }
}

#[test]
fn writes_through_the_page_cache() {
    const WRITE: Step = Write(Cached, 0, "abcd");
    const FETCH: Step = BeginFetch(0..8);
    const ELSEWHERE: Step = Write(Cached, 100, "x");
    rules! {
        "Such a write is in its page, and needs no overlay":
            evicted(&[FETCH, WRITE]) => vec![];
        "An eviction alone leaves no stale page":
            evicted(&[Evict, WRITE]) => vec![];
        "A page that was evicted and fetched while the write was on its way is stale":
            stored(&[Evict, FETCH, WRITE]) => "abcdmmmm";
        "Only the fetched part of the write is stale":
            stored(&[Evict, BeginFetch(2..8), WRITE]) => "mmcdmmmm";
        "An open that drops the pages counts as an eviction":
            stored(&[OpenDroppingPages, FETCH, WRITE]) => "abcdmmmm";
        "A file that is open for appending may be evicted at any time":
            stored(&[OpenForAppend, FETCH, WRITE]) => "abcdmmmm";
        "A page that was fetched before the write came is evicted":
            evicted(&[Evict, FETCH, LateWrite(0, "abcd")]) => vec![0..4];
        "Nothing is laid over that page, which may have the write and a later store":
            stored(&[Evict, FETCH, LateWrite(0, "abcd")]) => "mmmmmmmm";
        "A fetched page that has been evicted again is not stale":
            evicted(&[Evict, FETCH, Evict, WRITE]) => vec![];
        "Nor is one that an open has dropped":
            evicted(&[Evict, FETCH, OpenDroppingPages, WRITE]) => vec![];
        "Only the next write can have been on its way during a fetch":
            evicted(&[Evict, FETCH, ELSEWHERE, WRITE]) => vec![];
        "A finished eviction does not concern the writes after the next":
            evicted(&[Evict, ELSEWHERE, FETCH, WRITE]) => vec![];
        "An eviction that is under way concerns every write":
            evicted(&[EvictSlowly, ELSEWHERE, FETCH, WRITE]) => vec![0..4];
        "The last 64 fetches are remembered":
            evicted(&[Evict, FETCH, FetchElsewhere(63), WRITE]) => vec![0..4];
        "An earlier fetch is forgotten":
            evicted(&[Evict, FETCH, FetchElsewhere(64), WRITE]) => vec![];
    }
}
