"""The numerics of artifact removal. The steps in `preprocessing` put them to use."""
