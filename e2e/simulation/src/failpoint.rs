//! Halts a metadata server just as it takes a chosen step of a transaction, a split or an upgrade.

use std::sync::Mutex;

use cpfs_proto::Command;
use cpfs_proto::command::Kind;
use cpfs_proto::step::Kind as Step;
use tokio::sync::Notify;

/// Each step, with the commands that lead to it. Commands that decide and finish do not say what for.
pub const STEPS: [(&str, &[&str]); 15] = [
    ("begin", &["begin"]),
    ("prepare", &["begin", "prepare"]),
    ("prepare-next", &["begin", "prepare", "prepare"]),
    ("decide", &["begin", "decide"]),
    ("finish", &["begin", "finish"]),
    ("end", &["begin", "end"]),
    ("begin-split", &["begin split"]),
    ("pull", &["pull"]),
    ("begin-switch", &["begin switch"]),
    ("lock-old", &["lock old"]),
    ("lock-new", &["lock new"]),
    ("decide-switch", &["lock new", "decide"]),
    ("finish-switch", &["lock new", "finish"]),
    ("end-switch", &["lock new", "end"]),
    ("trim", &["trim"]),
];

/// Likewise, as the first server of a shard raises the feature level.
pub const RAISE_LEVEL: (&str, &[&str]) = ("raise-level", &["raise level"]);

/// The commands that are still to come.
static AWAITED: Mutex<&[&str]> = Mutex::new(&[]);
static STRUCK: Mutex<Vec<&str>> = Mutex::new(Vec::new());
static TRIPPED: Notify = Notify::const_new();

fn name_of(command: &Command) -> Option<&'static str> {
    Some(match command.kind.as_ref()? {
        Kind::Begin(transaction) if transaction.session == 0 => "begin switch",
        Kind::Begin(_) => "begin",
        Kind::Prepare(prepare) => match prepare.steps.first()?.kind.as_ref()? {
            Step::SplitOff(_) => "lock old",
            Step::Activate(_) => "lock new",
            _ => "prepare",
        },
        Kind::Decide(_) => "decide",
        Kind::Finish(_) => "finish",
        Kind::End(_) => "end",
        Kind::BeginSplit(_) => "begin split",
        Kind::Pulled(_) => "pull",
        Kind::Trim(_) => "trim",
        Kind::RaiseLevel(_) => "raise level",
        _ => return None,
    })
}

/// Returns whether the server that is applying this command must halt.
pub fn trips(command: &Command) -> bool {
    let mut awaited = AWAITED.lock().expect("one thread");
    let Some(rest) = name_of(command).and_then(|name| awaited.strip_prefix(&[name])) else { return false };
    *awaited = rest;
    if rest.is_empty() {
        TRIPPED.notify_waiters();
    }
    rest.is_empty()
}

/// Returns whether a server halted at the step before `limit` came.
pub async fn arm((step, commands): (&'static str, &'static [&str]), limit: impl Future<Output = ()>) -> bool {
    let tripped = TRIPPED.notified();
    *AWAITED.lock().expect("one thread") = commands;
    futures::future::select(std::pin::pin!(tripped), std::pin::pin!(limit)).await;
    let has_tripped = std::mem::take(&mut *AWAITED.lock().expect("one thread")).is_empty();
    if has_tripped {
        STRUCK.lock().expect("one thread").push(step);
    }
    has_tripped
}

pub fn struck() -> Vec<&'static str> {
    STRUCK.lock().expect("one thread").clone()
}
