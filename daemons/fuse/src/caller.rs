//! What FUSE does not say about the thread that made a call, read from /proc.
//!
//! A caller in a PID namespace that this process cannot see has the number 0, and nothing is known.

struct Status(String);

impl Status {
    fn of(thread: u32) -> Option<Self> {
        std::fs::read(format!("/proc/{thread}/status"))
            .ok()
            .map(|text| Self(String::from_utf8_lossy(&text).into()))
    }

    fn field(&self, name: &str) -> &str {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default().trim()
    }

    fn mask(&self, name: &str) -> u64 {
        u64::from_str_radix(self.field(name), 16).unwrap_or(0)
    }
}

/// Whether a signal waits for this thread. fuser turns FUSE's own interrupts off.
pub fn is_signalled(thread: u32) -> bool {
    let Some(status) = Status::of(thread) else { return false };
    // A signal to the process goes to its first thread, unless that one blocks it.
    let for_this_thread = match status.field("Tgid").parse() {
        Ok(first) if first != thread => Status::of(first).map_or(0, |first| first.mask("SigBlk")),
        _ => u64::MAX,
    };
    (status.mask("SigPnd") | status.mask("ShdPnd") & for_this_thread) & !status.mask("SigBlk") != 0
}

/// Whether a fatal signal waits for this thread, or it is closing its files because of one.
///
/// It blocks while the thread is in `exec`, which may be waiting for us to close its files.
pub fn is_killed(thread: u32) -> bool {
    const KILL: u64 = 1 << (libc::SIGKILL - 1);
    const PF_SIGNALED: u64 = 0x400;
    let stat = std::fs::read(format!("/proc/{thread}/stat")).unwrap_or_default();
    let flags = String::from_utf8_lossy(&stat)
        .rsplit_once(") ")
        .and_then(|(_, rest)| rest.split(' ').nth(6)?.parse().ok());
    flags.unwrap_or(0u64) & PF_SIGNALED != 0
        || Status::of(thread)
            .is_some_and(|status| (status.mask("SigPnd") | status.mask("ShdPnd")) & KILL != 0)
}

pub fn has_supplementary_group(thread: u32, group: u32) -> bool {
    Status::of(thread)
        .is_some_and(|status| status.field("Groups").split_whitespace().any(|id| id.parse() == Ok(group)))
}

/// fuser presents flock and fcntl locks alike. This can tell only once the thread is asleep.
pub fn is_in_flock(thread: u32) -> bool {
    let call = std::fs::read_to_string(format!("/proc/{thread}/syscall")).unwrap_or_default();
    call.split(' ').next().is_some_and(|number| number.parse() == Ok(libc::SYS_flock))
}

/// Likewise, whether it waits for an fcntl lock that its process owns. Only those can give EDEADLK.
pub fn is_in_process_lock(thread: u32) -> bool {
    let call = std::fs::read_to_string(format!("/proc/{thread}/syscall")).unwrap_or_default();
    let mut fields = call.split(' ');
    fields.next().is_some_and(|number| number.parse() == Ok(libc::SYS_fcntl))
        && fields.nth(1) == Some(&format!("{:#x}", libc::F_SETLKW))
}
