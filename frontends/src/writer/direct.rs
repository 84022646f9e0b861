//! Runs a plan at once, by a Mamfile in the scratch folder.
//!
//! MAM removes the target of a failed action, and has its own idea of what is stale. So each rule
//! here is a step, whose target is a name in the scratch folder that never exists, and its code
//! lies in a file there, where no byte needs an escape.

use std::fmt::Write;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::ByteSlice;

use crate::fault::{Fault, Result};
use crate::plan::Plan;
use crate::session::{Session, set_environment};
use crate::shell::{is_name, quoted};

/// They would steer the implementation, or it would change them. So only the shim sets them.
const ITS_OWN: [&str; 8] =
    ["SHELL", "VPATH", "PATH", "INSTALLROOT", "PACKAGEROOT", "POSIXLY_CORRECT", "OLDPWD", "MAMAKE"];

/// Returns whether every step has succeeded.
pub fn run(session: &Session, plan: &Plan) -> Result<bool> {
    if plan.steps.iter().all(|step| step.code.is_empty()) {
        return Ok(true);
    }
    let folder = session.scratch()?.join("build");
    let mut environment = plan.environment.clone();
    let is_its_own =
        |name: &[u8]| ITS_OWN.map(str::as_bytes).contains(&name) || name.starts_with(b"MAMAKE_");
    // The implementation's own messages, its headers among them, go to a log.
    let stderr = rustix::io::dup(io::stderr())
        .map_err(io::Error::from)
        .map_err(Fault::system("cannot copy standard error"))?;
    let mut shim = prelude(&stderr).map_err(Fault::system("cannot tell the working directory"))?;
    for (name, value) in environment.extract_if(.., |name, _| is_its_own(name) && is_name(name)) {
        shim.extend([b"export ", &name[..], b"=", &quoted(&value), b"\n"].concat());
    }
    // A recipe is to see what the user has set, but the implementation needs these.
    let needed = [
        ("INSTALLROOT", folder.as_os_str().as_bytes()),
        ("PACKAGEROOT", folder.as_os_str().as_bytes()),
    ];
    environment.extend(needed.map(|(name, value)| (name.into(), value.to_vec())));
    environment.extend(
        plan.environment
            .get_key_value(&b"PATH"[..])
            .map(|(name, value)| (name.clone(), value.clone())),
    );
    let log =
        lay_out(&folder, plan, &shim).map_err(Fault::system("cannot write a temporary file"))?;

    let mut command = session.mamake()?;
    set_environment(&mut command, &environment);
    command.current_dir(&folder).env("PWD", &folder).stderr(log);
    command.args(plan.keeps_going.then_some("-k"));
    if plan.slots > 1 {
        command.args(["-c".to_owned(), format!("-j{}", plan.slots)]);
    }
    let (status, ()) = session.attend(command, true, |_| Ok(()))?;
    let (has_explained, log) =
        (folder.join("failed").exists(), fs::read(folder.join("log")).unwrap_or_default());
    fs::remove_dir_all(&folder).map_err(Fault::system("cannot remove a temporary folder"))?;
    if !status.success() && !has_explained {
        let said = log.lines().filter(|line| !line.is_empty() && !line.starts_with(b"#"));
        return Err(Fault::new(format!(
            "the build has ended with {status}\n{}",
            bstr::join("\n", said).as_bstr()
        )));
    }
    Ok(!has_explained)
}

/// Undoes what MAM does to an action's shell. `$mamfrom` is a folder in which steps may leave notes.
fn prelude(stderr: &OwnedFd) -> io::Result<Vec<u8>> {
    let number = stderr.as_raw_fd();
    // Not every shell knows higher numbers.
    let restoration = if number < 10 {
        format!("exec 2>&{number} {number}>&-")
    } else {
        format!("exec 2>>/dev/fd/{number}")
    };
    let real = std::env::current_dir()?;
    let logical = std::env::var_os("PWD").filter(|pwd| {
        mamake::internals::files::same_file(Path::new(pwd), &real) && Path::new(pwd).is_absolute()
    });
    let here = quoted(logical.as_deref().unwrap_or(real.as_os_str()).as_bytes());
    let unset = format!("unset {}\n", ITS_OWN.join(" "));
    Ok([
        restoration.as_bytes(),
        b"\nset +f; mamfrom=$PWD; cd ",
        &here,
        b" || exit\n",
        unset.as_bytes(),
    ]
    .concat())
}

/// Returns the log.
fn lay_out(folder: &Path, plan: &Plan, shim: &[u8]) -> io::Result<File> {
    fs::create_dir(folder)?;
    fs::write(folder.join("shim"), shim)?;
    // The original abandons a background action that lies outside any block.
    let mut mamfile = "setv MAMAKE_STRICT 5\nshim - . ./shim\nmake all virtual\n".to_owned();
    for (number, step) in plan.steps.iter().enumerate() {
        let _ = writeln!(mamfile, "\tmake step{number} dontcare notrace");
        step.after.iter().for_each(|other| _ = writeln!(mamfile, "\t\tprev step{other}"));
        if !step.code.is_empty() {
            fs::write(folder.join(format!("{number}.sh")), &step.code)?;
            let _ = writeln!(mamfile, "\t\texec - . \"$mamfrom/{number}.sh\"");
        }
        mamfile += "\tdone\n";
    }
    fs::write(folder.join("Mamfile"), mamfile + "done\n")?;
    File::create(folder.join("log"))
}
