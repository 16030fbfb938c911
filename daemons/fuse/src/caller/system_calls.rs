//! Which system call a caller is in, read from /proc. FUSE does not say.

use std::time::Duration;

use libc::c_long;

use super::proc::read_proc;

/// A thread's call shows only once it is asleep, and it may have lost its core on the way there.
const SLEEP_POLL: Duration = Duration::from_millis(1);
const SLEEP_POLLS: usize = 200;

/// The numbers of the system calls that rename.
struct Renames {
    /// `rename` and `renameat`.
    without_flags: &'static [c_long],
    /// `renameat2`.
    with_flags: &'static [c_long],
}

/// The bare numbers are those of 32-bit x86 programs. In a 64-bit one they are of calls that name no file.
#[cfg(target_arch = "x86_64")]
const RENAMES: Renames = Renames {
    without_flags: &[libc::SYS_rename, libc::SYS_renameat, 38, 302],
    with_flags: &[libc::SYS_renameat2, 353],
};
/// 38 is `renameat`, for which the libc crate has no name on every architecture.
#[cfg(not(target_arch = "x86_64"))]
const RENAMES: Renames = Renames { without_flags: &[38], with_flags: &[libc::SYS_renameat2] };

/// A system call, as far as the mount needs to tell them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SystemCall {
    Rename {
        may_replace: bool,
    },
    /// A wait for an fcntl lock that a process owns, and not an open file. Only those can give EDEADLK.
    ProcessLockWait,
    Other,
    /// The thread cannot be seen, or works for the kernel.
    Unknown,
}

impl SystemCall {
    pub async fn of(thread: u32) -> Self {
        for _ in 0..SLEEP_POLLS {
            let line = read_proc(thread, "syscall");
            if line.trim() != "running" {
                return Self::parse(&line);
            }
            tokio::time::sleep(SLEEP_POLL).await;
        }
        Self::Unknown
    }

    /// The line has the call's number, and then its arguments in hex.
    fn parse(line: &str) -> Self {
        let mut fields = line.split(' ');
        let Some(number) = fields.next().and_then(|number| number.parse::<c_long>().ok()) else {
            return Self::Unknown;
        };
        let arguments: Vec<_> =
            fields.map(|field| u64::from_str_radix(field.trim_start_matches("0x"), 16).ok()).collect();
        let argument = |index: usize| arguments.get(index).copied().flatten().unwrap_or(0) as u32;
        match number {
            _ if RENAMES.without_flags.contains(&number) => Self::Rename { may_replace: true },
            _ if RENAMES.with_flags.contains(&number) => {
                Self::Rename { may_replace: argument(4) & libc::RENAME_NOREPLACE == 0 }
            }
            libc::SYS_fcntl if argument(1) == libc::F_SETLKW as u32 => Self::ProcessLockWait,
            ..=0 | libc::SYS_io_uring_enter => Self::Unknown,
            _ => Self::Other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_renames_flags_are_its_fifth_argument() {
        let rename = |flags: u32| {
            SystemCall::parse(&format!(
                "{} 0x3 0x7f 0x3 0x7f {flags:#x} 0x0 0x7f 0x7f\n",
                libc::SYS_renameat2
            ))
        };
        assert_eq!(rename(libc::RENAME_EXCHANGE), SystemCall::Rename { may_replace: true });
        assert_eq!(rename(libc::RENAME_NOREPLACE), SystemCall::Rename { may_replace: false });
        assert_eq!(SystemCall::parse(""), SystemCall::Unknown);
    }
}
