"""Line integrals through an image, as a CT scanner measures them."""
