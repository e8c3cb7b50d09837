fn main() -> std::process::ExitCode {
    odmrpd::main()
}
