//! How writes use the session's reservation, and what the client asks of the server.

use cpfs_proto::Reserve;

use self::Step::*;
use super::MIB;
use crate::parts::quota::Quota;

/// Something that happens to the reservation. Each number is in bytes.
enum Step {
    /// The server is asked for more, and grants this much in all.
    Grant(u64),
    /// The same, with a flush while the request is out.
    GrantAcrossFlush {
        granted: u64,
        flushed: u64,
    },
    Write(u64),
    Flush(u64),
    Idle,
    ReturnSurplus,
    LoseSession,
}

fn after(steps: &[Step]) -> Quota {
    let mut quota = Quota::default();
    for step in steps {
        match *step {
            Grant(granted) => grant(&mut quota, granted, 0),
            GrantAcrossFlush { granted, flushed } => grant(&mut quota, granted, flushed),
            Write(bytes) => _ = quota.try_take(bytes),
            Flush(bytes) => quota.note_flushed(bytes),
            Idle => quota.note_idle(),
            ReturnSurplus => _ = quota.take_surplus(),
            LoseSession => quota.lose_reservation(),
        }
    }
    quota
}

fn grant(quota: &mut Quota, granted: u64, flushed_meanwhile: u64) {
    let shortfall = quota.shortfall(MIB).unwrap();
    quota.note_flushed(flushed_meanwhile);
    quota.note_granted(&shortfall, granted);
}

fn request(needed_bytes: u64, wanted_bytes: u64) -> Option<Reserve> {
    Some(Reserve { needed_bytes, wanted_bytes })
}

#[test]
fn writes() {
    rules! {
        "No file grows without a reservation":
            after(&[]).try_take(1) => false;
        "Writes may take the whole reservation":
            after(&[Grant(100), Write(60)]).try_take(40) => true;
        "Writes may take no more than the reservation":
            after(&[Grant(100), Write(60)]).try_take(41) => false;
        "A refused write takes nothing":
            after(&[Grant(100), Write(60), Write(41)]).unflushed_bytes() => 60;
        "An overwrite is taken even when the reservation is overdrawn":
            after(&[Grant(100), Write(60), LoseSession]).try_take(0) => true;
        "Flushed bytes are no longer an estimate":
            after(&[Grant(100), Write(60), Flush(50)]).unflushed_bytes() => 10;
        "Flushed bytes leave the reservation, so a flush makes no room":
            after(&[Grant(100), Write(60), Flush(60)]).reserved_bytes() => 40;
        "The reservation ends with the session":
            after(&[Grant(100), LoseSession]).try_take(1) => false;
        "Bytes may be flushed after their reservation has ended":
            after(&[Grant(100), Write(60), LoseSession, Flush(60)]).reserved_bytes() => 0;
    }
}

#[test]
fn asking_for_more() {
    let asked = |steps: &[Step], bytes| after(steps).shortfall(bytes).map(|shortfall| shortfall.request);
    rules! {
        "Nothing is asked for while the reservation has room":
            asked(&[Grant(100), Write(60)], 40) => None;
        "A request needs all that is unflushed, and wants 64 MiB more":
            asked(&[Grant(100), Write(60)], 41) => request(101, 101 + 64 * MIB);
        "A grant replaces the reservation":
            after(&[Grant(100), Grant(300)]).reserved_bytes() => 300;
        "What was flushed while the request was out has used some of the grant":
            after(&[Grant(100), Write(60), GrantAcrossFlush { granted: 300, flushed: 50 }]).reserved_bytes()
            => 250;
        "What was flushed before the request has used none of the grant":
            after(&[Grant(100), Write(60), Flush(50), Grant(300)]).reserved_bytes() => 300;
    }
}

#[test]
fn giving_back() {
    rules! {
        "A reservation is kept while files are being written":
            after(&[Grant(100), Write(60)]).take_surplus() => None;
        "What has been flushed is given back":
            after(&[Grant(100), Write(60), Flush(60)]).take_surplus() => request(40, 40);
        "What was flushed while a request was out is given back":
            after(&[Grant(100), Write(60), GrantAcrossFlush { granted: 300, flushed: 50 }]).take_surplus()
            => request(250, 250);
        "An idle client gives back everything":
            after(&[Grant(100), Idle]).take_surplus() => request(0, 0);
        "The server is told once":
            after(&[Grant(100), Idle, ReturnSurplus]).take_surplus() => None;
        "An ended session has nothing to give back":
            after(&[Grant(100), LoseSession]).take_surplus() => None;
    }
}
