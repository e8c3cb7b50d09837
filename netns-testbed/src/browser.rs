//! Opens a page in headless Chromium.

use std::io;
use std::path::Path;
use std::process::Command;

use crate::process::run;
use crate::{Error, Result};

/// Gives the JSON that the page's scripts leave in `<script id="seen" type="application/json">`.
/// The browser's profile is made beside the page.
pub fn visit(page: &Path) -> Result<serde_json::Value> {
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--virtual-time-budget=5000",
        &format!(
            "--user-data-dir={}",
            page.with_extension("profile").display()
        ),
        "--dump-dom",
        &format!("file://{}", page.display()),
    ]);
    // Its sandbox cannot start as root.
    chromium.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
    let dom = run(&mut chromium)?;
    let seen = dom.split_once(r#"<script id="seen" type="application/json">"#);
    let seen = seen.and_then(|(_, rest)| rest.split("</script>").next());
    let seen = seen.ok_or(Error::Invalid("the page's scripts did not finish".into()))?;
    Ok(serde_json::from_str(seen).map_err(io::Error::from)?)
}
