from crjax.cli.main import main

raise SystemExit(main())
