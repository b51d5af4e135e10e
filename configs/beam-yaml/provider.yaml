# Makes beamsketch's transforms known to Beam YAML. The package must be installed where the pipeline is built and run.
- type: python
  config: {}
  transforms:
    Summarize: beamsketch.transforms.Summarize
    BuildSketches: beamsketch.transforms.BuildSketches
    MergeSketches: beamsketch.transforms.MergeSketches
    ExtractEstimates: beamsketch.transforms.ExtractEstimates
    WriteResults: beamsketch.connectors.WriteResults
