//! Logging, panics and signals, alike in every daemon.

use std::io::{self, Write};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use crate::text::printable;

// openraft logs every failed heartbeat as an error, and fuser every call that we leave to the kernel.
const DEFAULT_FILTER: &str = "info,openraft=off,fuser=error";
const EXPECTED_DESCRIPTORS: i32 = 1000;

/// A writer to standard error that puts each event on one line, so that a user's text in one event cannot
/// pass for another event. Each event must come in one write.
struct OneLine;

impl Write for OneLine {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let line = printable(String::from_utf8_lossy(event).trim_end_matches('\n')) + "\n";
        io::stderr().write_all(line.as_bytes()).map(|()| event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Raises the limit on open files as far as is allowed. The usual 1,024 would be reached long before our own
/// limits on connections.
pub fn raise_open_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}

/// Enlarges the process's table of descriptors. Call it before any thread is started: each time that the
/// kernel enlarges a threaded process's table, it stalls the process for milliseconds.
pub fn make_room_for_descriptors() {
    rustix::io::fcntl_dupfd_cloexec(io::stderr(), EXPECTED_DESCRIPTORS).ok();
}

/// Logs to standard error, filtered by `CPFS_LOG` in the syntax of `RUST_LOG`.
///
/// From then on a panic stops the process: it must not leave one task dead and the rest serving.
pub fn init_logging() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let filter = std::env::var("CPFS_LOG").unwrap_or_else(|_| DEFAULT_FILTER.to_owned());
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(filter))
        .with_writer(|| OneLine)
        .with_ansi(false)
        // Reporting a failed write to standard error would itself panic.
        .log_internal_errors(false)
        .init();
}

/// A token that SIGTERM or SIGINT cancels. Call it inside the runtime.
pub fn shutdown_on_signal() -> io::Result<CancellationToken> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let shutdown = CancellationToken::new();
    let trigger = shutdown.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        trigger.cancel();
    });
    Ok(shutdown)
}
