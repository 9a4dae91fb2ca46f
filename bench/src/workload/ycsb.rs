//! YCSB's core workloads, from its own property files. An operation becomes a transaction of one
//! key, and a record's fields one value.

use std::path::Path;

use kairos_cluster::{text, units};

use super::properties::{self, Fault, Property};
use super::settings::{Mix, Workload};
use crate::{Error, Result};

/// YCSB's fixed exponent.
const ZIPF: f64 = 0.99;

/// YCSB's properties that concern only its own harness, fields or scans, or a distribution that is
/// refused. One with a dot in its name belongs to a database's binding, and is passed over too.
const PASSED_OVER: &str = "\
    operationcount maxexecutiontime threadcount target db table columnfamily exporter exportfile status label \
    measurementtype dotransactions readallfields readallfieldsbyname writeallfields dataintegrity \
    fieldnameprefix minfieldlength fieldlengthhistogram insertorder insertstart insertcount \
    zeropadding minscanlength maxscanlength scanlengthdistribution hotspotdatafraction \
    hotspotopnfraction core_workload_insertion_retry_limit core_workload_insertion_retry_interval \
    reportlatencyforeacherror latencytrackederrors";

impl Workload {
    /// Reads one of YCSB's property files.
    pub fn from_ycsb_file(path: &Path) -> Result<Self> {
        let text = text::read(path).or_else(|error| read_latin1(path).ok_or(error));
        let text = text.map_err(|error| Error::Settings(error.to_string()))?;
        from_text(&text).map_err(|(line, fault)| {
            Error::Settings(format!("{}, line {line}: {fault}", path.display()))
        })
    }
}

/// Java's own encoding of property files, in which a comment may hold any bytes.
fn read_latin1(path: &Path) -> Option<String> {
    const FILE_MAX_BYTES: u64 = 1 << 20;
    let small = path
        .metadata()
        .is_ok_and(|file| file.is_file() && file.len() <= FILE_MAX_BYTES);
    let bytes = small.then(|| std::fs::read(path).ok())??;
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    (!bytes.contains(&0)).then(|| bytes.iter().copied().map(char::from).collect())
}

pub(super) fn from_text(text: &str) -> Result<Workload, Fault> {
    // YCSB's own defaults, but for the count of records, where it has none that can be run.
    let mut workload = Workload {
        txn_keys: 1,
        mix: Mix {
            read_only: 0.95,
            update: 0.05,
            ..Mix::default()
        },
        read_zipf: 0.0,
        write_zipf: 0.0,
        ..Workload::default()
    };
    let (mut fields, mut field_bytes, mut scans) = (10u64, 100, None);
    let properties = properties::parse(text)?;
    if properties.is_empty() {
        let fault = "the file sets no property; give one such as YCSB's workloads/workloada";
        return Err((1, fault.into()));
    }
    for Property { line, name, value } in &properties {
        let value = value.trim();
        let wrong = |remedy: &str| (*line, format!("{name} is {value:?}; {remedy}"));
        let count = |least| {
            let count = units::parse_count(value).ok().filter(|&n| n >= least);
            count.ok_or_else(|| wrong(&format!("write a whole number from {least} up")))
        };
        let share = || {
            let share = value.parse().ok().filter(|n| (0.0..=1.0).contains(n));
            share.ok_or_else(|| wrong("write a number from 0 to 1, as in 0.95"))
        };
        let word = value.to_lowercase();
        match name.to_lowercase().as_str() {
            "recordcount" => workload.keys = count(1)?,
            "fieldcount" => fields = count(1)?,
            "fieldlength" => field_bytes = count(0)?,
            "readproportion" => workload.mix.read_only = share()?,
            "updateproportion" => workload.mix.update = share()?,
            "insertproportion" => workload.mix.insert = share()?,
            "readmodifywriteproportion" => workload.mix.read_write = share()?,
            "scanproportion" => scans = (share()? > 0.0).then_some(*line),
            "requestdistribution" => {
                (workload.read_zipf, workload.latest) = match word.as_str() {
                    "uniform" => (0.0, false),
                    "zipfian" => (ZIPF, false),
                    "latest" => (ZIPF, true),
                    _ => return Err(wrong("use uniform, zipfian or latest")),
                };
                workload.write_zipf = workload.read_zipf;
            }
            "fieldlengthdistribution" if word == "constant" => {}
            "fieldlengthdistribution" => return Err(wrong("only constant is supported")),
            "workload" if word.ends_with(".coreworkload") => {}
            "workload" => return Err(wrong("only site.ycsb.workloads.CoreWorkload is supported")),
            // Forks of YCSB add operations, and list them in every file.
            other if other.ends_with("proportion") && share() == Ok(0.0) => {}
            other if other.contains('.') || PASSED_OVER.split(' ').any(|known| known == other) => {}
            _ => {
                let fault = format!("{name:?} is no property of YCSB's; correct or remove it");
                return Err((*line, fault));
            }
        }
    }
    if let Some(line) = scans {
        let fault = "this workload scans, and Kairos has no range scans; use A, B, C, D or F";
        return Err((line, fault.into()));
    }
    workload.value_bytes = fields.saturating_mul(field_bytes) as usize;
    Ok(workload)
}
