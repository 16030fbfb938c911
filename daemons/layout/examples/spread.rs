//! Measures each policy's spread and movement on simulated files, for docs/placement.md.

use cpfs_layout::placement::{Copies, Health, Member, NoPlace, Placed, Policy, Rules, Site, Spread};
use cpfs_layout::{GroupId, InodeNumber};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const FILES: u64 = 100_000;
const DIRECTORIES: u64 = 1000;
const FILE_BYTES: u64 = 1 << 20;
const FULLNESS: f64 = 0.3;

/// A simulated cluster, and the files that one policy has placed on it.
struct Trial {
    site: Site,
    directories: Vec<Rules>,
    files: Vec<Copies>,
    random: StdRng,
}

impl Trial {
    fn add_group(&mut self, size_bytes: u64) {
        self.site.0.push(Member {
            id: GroupId(self.site.0.len() as u32),
            uuid: format!("{:032x}", self.random.random::<u128>()),
            pool: "pool".to_owned(),
            size_bytes,
            used_bytes: 0,
            free_bytes: size_bytes,
            health: Health::Ready,
            is_retiring: false,
        });
    }

    fn fix_layouts(&mut self) {
        for rules in &mut self.directories {
            rules.ranges = self.site.lay_out(rules.directory, Spread::default(), rules.ranges.as_ref());
        }
    }

    fn write_files(&mut self) -> Result<(), NoPlace> {
        self.fix_layouts();
        for file in 0..FILES {
            let rules = &self.directories[(file % DIRECTORIES) as usize];
            let copies = rules
                .draw(&self.site, file.to_string().as_bytes(), &mut self.random)?
                .copies(InodeNumber(file));
            self.site.count_move(&[], &copies, FILE_BYTES);
            self.files.push(copies);
        }
        Ok(())
    }

    /// Returns the percentage of files that moved.
    fn rebalance(&mut self) -> Result<f64, NoPlace> {
        self.fix_layouts();
        let before = self.site.clone();
        let mut moved = 0;
        for (file, copies) in (0..).zip(&mut self.files) {
            let rules = &self.directories[(file % DIRECTORIES) as usize];
            let name = file.to_string();
            let placed =
                Placed { inode: InodeNumber(file), stem: name.as_bytes(), copies, bytes: FILE_BYTES };
            let wanted = rules.replan(&before, &self.site, placed)?.copies;
            self.site.count_move(copies, &wanted, FILE_BYTES);
            moved += u32::from(std::mem::replace(copies, wanted) != *copies);
        }
        Ok(f64::from(moved) * 100.0 / FILES as f64)
    }

    /// The emptiest group and the fullest, as multiples of the whole cluster's fullness.
    fn spread(&self) -> String {
        let whole = (FILES * FILE_BYTES) as f64
            / self.site.0.iter().map(|member| member.size_bytes as f64).sum::<f64>();
        let each = || self.site.0.iter().map(|member| member.fullness() / whole);
        format!("{:.2} to {:.2}", each().fold(f64::MAX, f64::min), each().fold(0.0, f64::max))
    }
}

fn main() -> Result<(), NoPlace> {
    println!(
        "| Policy | Groups | Spread | Newcomer's share | Moved | Spread after |\n|---|--:|--:|--:|--:|--:|"
    );
    for policy in [Policy::FreeSpace, Policy::Hash, Policy::Balanced(vec![("pool".to_owned(), 1)])] {
        for groups in [2, 4, 20, 200] {
            let rules = |number| Rules {
                directory: InodeNumber(number),
                policy: policy.clone(),
                width: 1,
                ranges: None,
            };
            let directories = (0..DIRECTORIES).map(rules).collect();
            let random = StdRng::seed_from_u64(groups);
            let mut trial = Trial { site: Site::default(), directories, files: Vec::new(), random };
            let units = || (0..groups).map(|group| 1 + group % 4);
            let total_units: u64 = units().sum();
            let unit_bytes = ((FILES * FILE_BYTES / total_units) as f64 / FULLNESS) as u64;
            for units in units() {
                trial.add_group(units * unit_bytes);
            }
            trial.write_files()?;
            let name = policy.to_string().replace("=pool:1", "");
            let before = trial.spread();
            trial.add_group(2 * unit_bytes);
            let share = 200.0 / (total_units + 2) as f64;
            let moved = trial.rebalance()?;
            println!("| `{name}` | {groups} | {before} | {share:.1}% | {moved:.1}% | {} |", trial.spread());
        }
    }
    Ok(())
}
