//! Opening and sampling a PTP hardware clock.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use libc::{CLOCK_MONOTONIC_RAW, CLOCK_REALTIME};

use crate::sample::{HostOffset, Sample};
use crate::sys::{self, clock_ns};
use crate::{Error, Ioctl};

pub(crate) struct Phc {
    file: File,
    /// With links resolved, so that it can be compared with the PHC that ptp4l steers.
    pub path: PathBuf,
    pub ioctl: Ioctl,
}

impl Phc {
    /// Opens the device and finds the best ioctl that works. Adds its device reads to `reads`.
    pub fn open(path: &Path, reads: &mut u64) -> Result<Self, Error> {
        // The flags keep a path to a pipe or a terminal from blocking or taking over.
        let file = OpenOptions::new()
            .read(true)
            .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
            .open(path)
            .map_err(|e| Error::Open(path.into(), e))?;
        let path = path.canonicalize().unwrap_or_else(|_| path.into());
        let mut phc = Self {
            file,
            path,
            ioctl: Ioctl::Basic,
        };
        for ioctl in [Ioctl::Precise, Ioctl::Extended] {
            if phc.read(ioctl, reads).is_ok() {
                phc.ioctl = ioctl;
                break;
            }
        }
        Ok(phc)
    }

    /// The sharper of two reads: the first one pays for cold caches.
    pub fn sample(&self, reads: &mut u64) -> Result<Sample, Error> {
        match (self.read(self.ioctl, reads), self.read(self.ioctl, reads)) {
            (Ok(a), Ok(b)) => Ok(std::cmp::min_by_key(a, b, |sample| sample.uncertainty_ns)),
            (Ok(sample), Err(_)) | (Err(_), Ok(sample)) => Ok(sample),
            (Err(e), Err(_)) => Err(Error::Read(self.path.clone(), e)),
        }
    }

    fn read(&self, ioctl: Ioctl, reads: &mut u64) -> io::Result<Sample> {
        *reads += 1;
        let call = match ioctl {
            Ioctl::Precise => {
                let [time_ns, real_ns, raw_ns] = sys::offset_precise(&self.file)?;
                let host_offset = HostOffset::AheadOfSystem(time_ns.wrapping_sub(real_ns) as i64);
                return Ok(Sample {
                    raw_ns,
                    time_ns,
                    uncertainty_ns: 0,
                    host_offset,
                });
            }
            Ioctl::Extended => sys::offset_extended,
            Ioctl::Basic => sys::offset_basic,
        };
        let (raw_before_ns, real_before_ns) =
            (clock_ns(CLOCK_MONOTONIC_RAW), clock_ns(CLOCK_REALTIME));
        let stamps = call(&self.file)?;
        let (real_after_ns, raw_after_ns) =
            (clock_ns(CLOCK_REALTIME), clock_ns(CLOCK_MONOTONIC_RAW));
        Ok(place(
            [raw_before_ns, raw_after_ns],
            [real_before_ns, real_after_ns],
            stamps,
        ))
    }
}

/// Places a PHC read on the raw clock, given both host clocks before and after the ioctl.
///
/// The kernel's stamps are tighter than ours, but are on the system clock, which may be slewing
/// by a tenth or have stepped. So they only trim our bracket, and by an eighth less than they say.
fn place(raw_ns: [u64; 2], real_ns: [u64; 2], [early_ns, time_ns, late_ns]: [u64; 3]) -> Sample {
    let [mut from_ns, mut to_ns] = raw_ns;
    if [real_ns[0], early_ns, late_ns, real_ns[1]].is_sorted()
        && (real_ns[1] - real_ns[0]) / 8 * 7 <= to_ns.saturating_sub(from_ns)
    {
        from_ns += (early_ns - real_ns[0]) / 8 * 7;
        to_ns -= (real_ns[1] - late_ns) / 8 * 7;
    }
    Sample {
        raw_ns: from_ns.midpoint(to_ns),
        time_ns,
        uncertainty_ns: to_ns.abs_diff(from_ns).div_ceil(2),
        host_offset: HostOffset::AheadOfSystem(
            time_ns.wrapping_sub(early_ns.midpoint(late_ns)) as i64
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_stamps_trim_the_bracket() {
        let sample = place([0, 2000], [5000, 7000], [5800, 9000, 6200]);
        assert_eq!((sample.raw_ns, sample.uncertainty_ns), (1000, 300));
        assert_eq!(sample.host_offset, HostOffset::AheadOfSystem(3000));
    }

    #[test]
    fn a_system_clock_step_during_the_ioctl_leaves_the_bracket_whole() {
        for real_before_ns in [1, 9_000_000] {
            let sample = place([0, 2000], [real_before_ns, 507_000], [505_800, 9, 506_200]);
            assert_eq!((sample.raw_ns, sample.uncertainty_ns), (1000, 1000));
        }
    }

    #[test]
    fn the_basic_ioctl_reads_the_same_clock_as_the_best_one() {
        let Some(path) = std::env::var_os("KAIROS_TEST_PHC") else {
            // The harness would hide `eprintln!`.
            let notice = b"skipped: KAIROS_TEST_PHC names no device; the lab sets it\n";
            return std::io::Write::write_all(&mut std::io::stderr(), notice).unwrap();
        };
        let phc = Phc::open(Path::new(&path), &mut 0).unwrap();
        assert_ne!(phc.ioctl, Ioctl::Basic);
        let [best, basic] = [phc.ioctl, Ioctl::Basic].map(|ioctl| phc.read(ioctl, &mut 0).unwrap());
        let elapsed_ns = basic.raw_ns - best.raw_ns;
        let slack_ns = best.uncertainty_ns + basic.uncertainty_ns + elapsed_ns / 100;
        assert!(
            (basic.time_ns - best.time_ns).abs_diff(elapsed_ns) <= slack_ns,
            "{best:?} {basic:?}"
        );
    }
}
