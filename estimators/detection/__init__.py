"""Finds out that something changed, what it was, when and by how much.

noise      how the innovations of a healthy plant behave, as learned from them
glr        the likelihood-ratio test that runs on every frame
watch      the detector's memory, which is part of the timeline's state
doubt      covariance for what the model was not told
lookout    one frame under watch: spikes, doubtful inputs, and that test
diagnosis  the close look at a stretch of frames once the test has fired
change     the response, an event on the timeline
inquiry    from an alert to a response, and later reviews of it
"""
