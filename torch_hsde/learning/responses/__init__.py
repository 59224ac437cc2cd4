"""Fits the responses to inputs by Newton steps on the evidence. EM would crawl, since `y` absorbs the drive."""
