# A provider for Beam YAML. Include this file under a pipeline's `providers`, or copy it there.
- type: python
  config: {}
  transforms:
    ReadBoxes: beam_sketches.yaml.read_boxes
    TrackSessions: beam_sketches.yaml.track_sessions
    BuildSketch: beam_sketches.yaml.build_sketch
    MergeSketches: beam_sketches.yaml.merge_sketches
    QuerySketch: beam_sketches.yaml.query_sketch
    ReadSketches: beam_sketches.yaml.read_sketches
    WriteSketches: beam_sketches.yaml.write_sketches
    WriteSketchTable: beam_sketches.yaml.write_sketch_table
