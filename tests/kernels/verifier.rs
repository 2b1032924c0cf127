//! Has the running kernel's verifier measure each program. Nothing is attached.

use std::collections::{BTreeMap, HashSet};
use std::ffi::CStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

use anyhow::{Context, Result, bail, ensure};
use aya::maps::{Map, MapData};
use aya::{Ebpf, EbpfLoader};
use aya_obj::generated::{bpf_attach_type, bpf_attr, bpf_cmd, bpf_insn, bpf_prog_type};
use aya_obj::{Object, Program, ProgramSection};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../interceptor-ebpf/built/interceptor.o");
/// Half of what the kernel allows.
const MAX_STACK_BYTES: u32 = 256;
/// Older verifiers count each function's frame as a multiple of this, and an empty one too.
const FRAME_ALIGNMENT: u32 = 32;

pub fn every_program_loads_and_leaves_half_of_the_stack() -> Result<()> {
    let loaded = EbpfLoader::new().btf(None).load(OBJECT)?;
    let object = link(&loaded)?;
    let mut faults: Vec<String> = Vec::new();
    for (name, program) in object.programs.iter().collect::<BTreeMap<_, _>>() {
        let instructions = &object.functions[&program.function_key()].instructions;
        match verify(program, instructions).and_then(|log| stack_depth(&log)) {
            Ok(depth @ ..=MAX_STACK_BYTES) => println!("{name}: {depth} bytes of stack"),
            Ok(depth) => faults.push(format!("{name} takes {depth} bytes of stack")),
            Err(error) => faults.push(format!("{name}: {error:#}")),
        }
    }
    ensure!(faults.is_empty(), "{}", faults.join("\n"));
    assert_eq!(object.programs.len(), 9);
    Ok(())
}

/// The programs as aya would load them, with the maps of `loaded`.
fn link(loaded: &Ebpf) -> Result<Object> {
    let mut object = Object::parse(OBJECT)?;
    let definitions = std::mem::take(&mut object.maps);
    let mut maps = Vec::new();
    for (name, definition) in &definitions {
        let map = data(loaded.map(name).context("a map was not made")?)?;
        maps.push((name.as_str(), map.fd().as_fd().as_raw_fd(), definition));
    }
    let code: HashSet<usize> = object.functions.keys().map(|(section, _)| *section).collect();
    object.relocate_maps(maps.into_iter(), &code)?;
    object.relocate_calls(&code)?;
    Ok(object)
}

fn data(map: &Map) -> Result<&MapData> {
    match map {
        Map::Array(data)
        | Map::HashMap(data)
        | Map::LpmTrie(data)
        | Map::LruHashMap(data)
        | Map::PerCpuArray(data)
        | Map::RingBuf(data)
        | Map::SkStorage(data) => Ok(data),
        other => bail!("see that every kernel in docs/kernels.md has this type of map, and list it here: {other:?}"),
    }
}

/// Loads a program, and returns the verifier's statistics. Aya gives a log only after a refusal.
#[expect(unsafe_code, reason = "a raw system call")]
fn verify(program: &Program, instructions: &[bpf_insn]) -> Result<String> {
    const LOG_STATISTICS: u32 = 4;
    let (program_type, attach_type): (bpf_prog_type, bpf_attach_type) = match program.section {
        ProgramSection::CgroupSock { attach_type } => (bpf_prog_type::BPF_PROG_TYPE_CGROUP_SOCK, attach_type.into()),
        ProgramSection::CgroupSockAddr { attach_type } => {
            (bpf_prog_type::BPF_PROG_TYPE_CGROUP_SOCK_ADDR, attach_type.into())
        }
        ProgramSection::CgroupSkb { attach_type: Some(attach_type) } => {
            (bpf_prog_type::BPF_PROG_TYPE_CGROUP_SKB, attach_type.into())
        }
        ProgramSection::SockOps => (bpf_prog_type::BPF_PROG_TYPE_SOCK_OPS, bpf_attach_type::BPF_CGROUP_SOCK_OPS),
        ref other => bail!("the section {other:?} is not known here"),
    };
    let mut log = vec![0_u8; 1 << 16];
    // SAFETY: all zeros is a valid `bpf_attr`. The kernel reads the instructions and the licence, writes at most
    // `log_size` bytes of the log, and returns a new descriptor that nothing else owns.
    let loaded = unsafe {
        let mut attributes: bpf_attr = std::mem::zeroed();
        let load = &mut attributes.__bindgen_anon_3;
        load.prog_type = program_type as u32;
        load.expected_attach_type = attach_type as u32;
        load.insns = instructions.as_ptr() as u64;
        load.insn_cnt = instructions.len() as u32;
        load.license = program.license.as_ptr() as u64;
        load.log_level = LOG_STATISTICS;
        load.log_buf = log.as_mut_ptr() as u64;
        load.log_size = log.len() as u32;
        match libc::syscall(libc::SYS_bpf, bpf_cmd::BPF_PROG_LOAD as u32, &raw mut attributes, size_of::<bpf_attr>()) {
            ..0 => Err(io::Error::last_os_error()),
            descriptor => Ok(OwnedFd::from_raw_fd(descriptor as i32)),
        }
    };
    let log = CStr::from_bytes_until_nul(&log)?.to_string_lossy().into_owned();
    loaded.with_context(|| log.clone())?;
    Ok(log)
}

/// Adds up the line `stack depth 120+0+8`, which has a program's frame and then those of the functions that it calls.
/// Those are `memset` and its kin, which call nothing.
fn stack_depth(log: &str) -> Result<u32> {
    let line = log.lines().find_map(|line| line.strip_prefix("stack depth ")?.split(' ').next());
    let frames = line.with_context(|| format!("the log has no stack depth: {log}"))?.split('+').map(str::parse);
    let frames: Vec<u32> = frames.collect::<Result<_, _>>()?;
    let mut rounded = frames.iter().map(|bytes| bytes.max(&1).next_multiple_of(FRAME_ALIGNMENT));
    Ok(rounded.next().unwrap_or(0) + rounded.max().unwrap_or(0))
}
