from hf_klflow.cli import main

raise SystemExit(main())
