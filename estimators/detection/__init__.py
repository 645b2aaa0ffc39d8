"""Finds out that something changed, what it was, when and by how much.

noise      how the innovations of a healthy plant behave, as learned from them
glr        the likelihood-ratio test that runs on every frame
lookout    one frame under watch: spikes, doubtful inputs, and that test
diagnosis  the close look at a stretch of frames once the test has fired
change     the response, an event on the timeline
"""
