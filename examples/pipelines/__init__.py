"""Lightning pipelines: `python -m examples.pipelines.NAME fit -c configs/NAME.yaml`."""
