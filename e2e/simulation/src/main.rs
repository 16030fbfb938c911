//! Runs the real metadata servers, data servers and clients on one thread, over a simulated network
//! and simulated disks, and breaks them. A seed decides everything, so a failure can be replayed.

mod administrator;
mod chance;
mod cluster;
mod codes;
mod disks;
mod divergence;
mod failpoint;
mod faults;
mod filler;
mod host;
mod kinds;
mod losses;
mod machine;
mod model;
mod mounts;
mod network;
mod redo;
mod run;
mod sweeper;
mod system;
mod trees;
mod upgrade;
mod verdict;
mod workload;

use std::fmt;
use std::io;
use std::process::{Command, ExitCode};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use clap::{Parser, ValueEnum};
use cpfs_layout::Code;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::prelude::*;

use crate::kinds::FaultKind;

const REPEATED_SEEDS: u64 = 5;
/// So many must between them halt a server at every step.
const COVERING_SEEDS: u64 = 200;

// The simulation's flags.
#[derive(Parser)]
struct Arguments {
    /// Run this seed alone. CPFS_LOG=info,openraft=off shows what happens
    #[arg(long, conflicts_with_all = ["seeds", "from"])]
    seed: Option<u64>,
    /// How many seeds to run, each in a process of its own
    #[arg(long, default_value_t = 200)]
    seeds: u64,
    /// The first of them
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// Stop after this many have failed
    #[arg(long, default_value_t = 1)]
    failures: u64,
    /// Strike only with this kind of fault, on a small cluster at the newest level
    #[arg(long)]
    fault: Option<FaultKind>,
    /// Give every group this erasure code, in place of those that the seed draws
    #[arg(long, value_name = "K+M")]
    code: Option<Code>,
}

fn main() -> io::Result<ExitCode> {
    let arguments = Arguments::parse();
    match arguments.seed {
        Some(seed) => run_one(seed, arguments.fault, arguments.code),
        None => run_many(&arguments),
    }
}

fn run_one(seed: u64, only: Option<FaultKind>, code: Option<Code>) -> io::Result<ExitCode> {
    system::simulate(seed);
    std::panic::set_hook(Box::new(move |panic| {
        eprintln!("seed {seed} failed after {:?}: {panic}", system::elapsed());
        std::process::exit(1);
    }));
    // It is there whether or not it logs, since making it draws random numbers.
    let filter: Targets =
        std::env::var("CPFS_LOG").unwrap_or("off".to_owned()).parse().map_err(io::Error::other)?;
    let clock: fn(&mut Writer<'_>) -> fmt::Result =
        |writer| write!(writer, "{:8.3}", system::elapsed().as_secs_f64());
    let lines = tracing_subscriber::fmt::layer().with_timer(clock).with_ansi(false);
    tracing_subscriber::registry().with(lines).with(filter).init();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    println!("seed {seed}: {}", runtime.block_on(run::run(only, code)));
    // Servers that are dropped would only be slow to go.
    std::process::exit(0)
}

fn run_many(arguments: &Arguments) -> io::Result<ExitCode> {
    let program = std::env::current_exe()?;
    let only = arguments.fault.and_then(|kind| kind.to_possible_value());
    let only = only.map(|kind| format!("--fault={}", kind.get_name()));
    let code = arguments.code.map(|code| format!("--code={code}"));
    let next = AtomicU64::new(0);
    let failures = AtomicU64::new(0);
    let lines = Mutex::new(String::new());
    let work = || {
        while failures.load(Ordering::Relaxed) < arguments.failures {
            let index = next.fetch_add(1, Ordering::Relaxed);
            if index >= arguments.seeds {
                break;
            }
            let seed = arguments.from.wrapping_add(index).to_string();
            let flags =
                Vec::from_iter(["--seed", &seed].into_iter().chain(only.as_deref()).chain(code.as_deref()));
            let run = || Command::new(&program).args(&flags).env_remove("CPFS_LOG").output();
            let output = run()?;
            lines.lock().expect("no panic").push_str(&String::from_utf8_lossy(&output.stdout));
            if index < REPEATED_SEEDS && run()? != output {
                failures.fetch_add(1, Ordering::Relaxed);
                eprintln!("seed {seed} ran differently the second time, so a failure could not be replayed");
            } else if !output.status.success() {
                failures.fetch_add(1, Ordering::Relaxed);
                let status = output.status;
                let complaint = String::from_utf8_lossy(&output.stderr);
                eprintln!("{complaint}({status}) To replay it: e2e/simulation/run {}\n", flags.join(" "));
            }
        }
        io::Result::Ok(())
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..std::thread::available_parallelism()?.get()).map(|_| scope.spawn(work)).collect();
        for thread in threads {
            thread.join().map_err(|_| io::Error::other("a panic"))??;
        }
        io::Result::Ok(())
    })?;
    let ran = next.into_inner().min(arguments.seeds);
    let failures = failures.into_inner();
    println!("{ran} seeds ran, and {failures} failed");
    let lines = lines.into_inner().expect("no panic");
    let steps = failpoint::STEPS.into_iter().chain([failpoint::RAISE_LEVEL]);
    let halts: Vec<_> = steps.map(|(step, _)| (step, lines.matches(&format!("{step:?}")).count())).collect();
    let counts: Vec<_> = halts.iter().map(|(step, count)| format!("{step} {count}")).collect();
    println!("servers halted at each step: {}", counts.join(", "));
    let is_covered =
        ran < COVERING_SEEDS || only.is_some() || code.is_some() || halts.iter().all(|(_, count)| *count > 0);
    Ok(if failures == 0 && is_covered { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
